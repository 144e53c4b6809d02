<!-- The inputs of ore.py, which fills in each $name and saves each child of the root as a file, named by
     its `file` or else its tag. Everything counts days by 30/360 (T360), with no holidays or lags. -->
<Inputs>
  <ORE>
    <Setup>
      <Parameter name="asofDate">2025-01-01</Parameter>
      <Parameter name="inputPath">$folder</Parameter>
      <Parameter name="outputPath">$folder</Parameter>
      <Parameter name="logFile">log.txt</Parameter>
      <Parameter name="logMask">7</Parameter>
      <Parameter name="marketDataFile">quotes.txt</Parameter>
      <Parameter name="fixingDataFile">fixings.txt</Parameter>
      <Parameter name="implyTodaysFixings">Y</Parameter>
      <Parameter name="conventionsFile">Conventions.xml</Parameter>
      <Parameter name="curveConfigFile">CurveConfiguration.xml</Parameter>
      <Parameter name="marketConfigFile">TodaysMarket.xml</Parameter>
      <Parameter name="pricingEnginesFile">Classic.xml</Parameter>
      <Parameter name="portfolioFile">Portfolio.xml</Parameter>
      <Parameter name="observationModel">Disable</Parameter>
      <Parameter name="nThreads">1</Parameter>
    </Setup>
    <Analytics>
      <Analytic type="simulation">
        <Parameter name="active">Y</Parameter>
        <Parameter name="baseCurrency">EUR</Parameter>
        <Parameter name="simulationConfigFile">Simulation.xml</Parameter>
        <Parameter name="pricingEnginesFile">Classic.xml</Parameter>
        <Parameter name="amc">$amc</Parameter>
        <Parameter name="amcTradeTypes">Swap</Parameter>
        <Parameter name="amcPricingEnginesFile">AMC.xml</Parameter>
      </Analytic>
      <Analytic type="xva">
        <Parameter name="active">Y</Parameter>
        <Parameter name="baseCurrency">EUR</Parameter>
        <Parameter name="csaFile">NettingSetDefinitions.xml</Parameter>
        <Parameter name="exposureProfiles">Y</Parameter>
        <Parameter name="cva">Y</Parameter>
      </Analytic>
    </Analytics>
  </ORE>

  <Quotes file="quotes.txt">
2025-01-01 ZERO/RATE/EUR/FLAT/T360/1Y 0.03
2025-01-01 ZERO/RATE/EUR/FLAT/T360/20Y 0.03
2025-01-01 HAZARD_RATE/RATE/THEM/SR/EUR/20Y 0.02
2025-01-01 RECOVERY_RATE/RATE/THEM/SR/EUR 0.4
2025-01-01 SWAPTION/RATE_NVOL/EUR/1Y/1Y/ATM 0.01
  </Quotes>
  <Fixings file="fixings.txt"/>

  <Conventions>
    <Zero>
      <Id>ZERO</Id> <TenorBased>true</TenorBased> <DayCounter>T360</DayCounter>
      <Compounding>Continuous</Compounding> <TenorCalendar>NullCalendar</TenorCalendar>
    </Zero>
    <IborIndex>
      <Id>EUR-FLAT-1Y</Id> <FixingCalendar>NullCalendar</FixingCalendar> <DayCounter>T360</DayCounter>
      <SettlementDays>0</SettlementDays> <BusinessDayConvention>U</BusinessDayConvention> <EndOfMonth>false</EndOfMonth>
    </IborIndex>
    <Swap>
      <Id>SWAP</Id> <FixedCalendar>NullCalendar</FixedCalendar> <FixedFrequency>Annual</FixedFrequency>
      <FixedConvention>U</FixedConvention> <FixedDayCounter>T360</FixedDayCounter> <Index>EUR-FLAT-1Y</Index>
    </Swap>
    <SwapIndex><Id>EUR-CMS-1Y</Id><Conventions>SWAP</Conventions></SwapIndex>
    <CDS>
      <Id>CREDIT</Id> <SettlementDays>0</SettlementDays> <Calendar>NullCalendar</Calendar>
      <Frequency>Annual</Frequency> <PaymentConvention>U</PaymentConvention> <Rule>Forward</Rule>
      <DayCounter>T360</DayCounter> <SettlesAccrual>true</SettlesAccrual> <PaysAtDefaultTime>true</PaysAtDefaultTime>
    </CDS>
  </Conventions>

  <CurveConfiguration>
    <YieldCurves>
      <YieldCurve>
        <CurveId>FLAT</CurveId> <CurveDescription/> <Currency>EUR</Currency> <DiscountCurve/>
        <YieldCurveDayCounter>T360</YieldCurveDayCounter>
        <Segments>
          <Direct>
            <Type>Zero</Type> <Conventions>ZERO</Conventions>
            <Quotes><Quote>ZERO/RATE/EUR/FLAT/T360/1Y</Quote><Quote>ZERO/RATE/EUR/FLAT/T360/20Y</Quote></Quotes>
          </Direct>
        </Segments>
      </YieldCurve>
    </YieldCurves>
    <DefaultCurves>
      <DefaultCurve>
        <CurveId>THEM</CurveId> <CurveDescription/> <Currency>EUR</Currency> <Type>HazardRate</Type>
        <DayCounter>T360</DayCounter> <Conventions>CREDIT</Conventions>
        <RecoveryRate>RECOVERY_RATE/RATE/THEM/SR/EUR</RecoveryRate>
        <Quotes><Quote>HAZARD_RATE/RATE/THEM/SR/EUR/20Y</Quote></Quotes>
      </DefaultCurve>
    </DefaultCurves>
    <!-- The model is not calibrated, but ORE builds it only if there are swaption quotes and a swap index. -->
    <SwaptionVolatilities>
      <SwaptionVolatility>
        <CurveId>UNUSED</CurveId> <CurveDescription/> <Dimension>ATM</Dimension> <VolatilityType>Normal</VolatilityType>
        <Extrapolation>Flat</Extrapolation> <DayCounter>T360</DayCounter> <Calendar>NullCalendar</Calendar>
        <BusinessDayConvention>U</BusinessDayConvention> <OptionTenors>1Y</OptionTenors> <SwapTenors>1Y</SwapTenors>
        <ShortSwapIndexBase>EUR-CMS-1Y</ShortSwapIndexBase> <SwapIndexBase>EUR-CMS-1Y</SwapIndexBase>
      </SwaptionVolatility>
    </SwaptionVolatilities>
  </CurveConfiguration>

  <TodaysMarket>
    <DiscountingCurves id="default">
      <DiscountingCurve currency="EUR">Yield/EUR/FLAT</DiscountingCurve>
    </DiscountingCurves>
    <IndexForwardingCurves id="default"><Index name="EUR-FLAT-1Y">Yield/EUR/FLAT</Index></IndexForwardingCurves>
    <DefaultCurves id="default"><DefaultCurve name="THEM">Default/EUR/THEM</DefaultCurve></DefaultCurves>
    <SwapIndexCurves id="default">
      <SwapIndex name="EUR-CMS-1Y"><Discounting>EUR-FLAT-1Y</Discounting></SwapIndex>
    </SwapIndexCurves>
    <SwaptionVolatilities id="default">
      <SwaptionVolatility key="EUR">SwaptionVolatility/EUR/UNUSED</SwaptionVolatility>
    </SwaptionVolatilities>
  </TodaysMarket>

  <Portfolio>
    <Trade id="payer">
      <TradeType>Swap</TradeType>
      <Envelope><CounterParty>THEM</CounterParty><NettingSetId>BOOK</NettingSetId></Envelope>
      <SwapData>
        <LegData>
          <LegType>Fixed</LegType> <Payer>true</Payer> <Currency>EUR</Currency>
          <Notionals><Notional>100</Notional></Notionals>
          <DayCounter>T360</DayCounter> <PaymentConvention>U</PaymentConvention>
          <ScheduleData><Rules>
            <StartDate>2025-01-01</StartDate> <EndDate>2035-01-01</EndDate> <Tenor>1Y</Tenor>
            <Calendar>NullCalendar</Calendar> <Convention>U</Convention>
          </Rules></ScheduleData>
          <FixedLegData><Rates><Rate>0.0305</Rate></Rates></FixedLegData>
        </LegData>
        <LegData>
          <LegType>Floating</LegType> <Payer>false</Payer> <Currency>EUR</Currency>
          <Notionals><Notional>100</Notional></Notionals>
          <DayCounter>T360</DayCounter> <PaymentConvention>U</PaymentConvention>
          <ScheduleData><Rules>
            <StartDate>2025-01-01</StartDate> <EndDate>2035-01-01</EndDate> <Tenor>1Y</Tenor>
            <Calendar>NullCalendar</Calendar> <Convention>U</Convention>
          </Rules></ScheduleData>
          <FloatingLegData><Index>EUR-FLAT-1Y</Index><FixingDays>0</FixingDays></FloatingLegData>
        </LegData>
      </SwapData>
    </Trade>
  </Portfolio>

  <NettingSetDefinitions>
    <NettingSet><NettingSetId>BOOK</NettingSetId><ActiveCSAFlag>false</ActiveCSAFlag></NettingSet>
  </NettingSetDefinitions>

  <PricingEngines file="Classic.xml">
    <Product type="Swap">
      <Model>DiscountedCashflows</Model> <ModelParameters/> <Engine>DiscountingSwapEngine</Engine> <EngineParameters/>
    </Product>
  </PricingEngines>

  <PricingEngines file="AMC.xml">
    <Product type="Swap">
      <Model>CrossAssetModel</Model> <ModelParameters/> <Engine>AMC</Engine>
      <EngineParameters>
        <Parameter name="Training.Sequence">SobolBrownianBridge</Parameter>
        <Parameter name="Training.Seed">1</Parameter>
        <Parameter name="Training.Samples">$paths</Parameter>
        <Parameter name="Training.BasisFunction">Monomial</Parameter>
        <Parameter name="Training.BasisFunctionOrder">4</Parameter>
        <Parameter name="Pricing.Sequence">SobolBrownianBridge</Parameter>
        <Parameter name="Pricing.Seed">1</Parameter>
        <Parameter name="Pricing.Samples">0</Parameter>
        <Parameter name="BrownianBridgeOrdering">Steps</Parameter>
        <Parameter name="SobolDirectionIntegers">JoeKuoD7</Parameter>
        <Parameter name="MinObsDate">true</Parameter>
        <Parameter name="RegressionOnExerciseOnly">false</Parameter>
      </EngineParameters>
    </Product>
  </PricingEngines>

  <Simulation>
    <Parameters>
      <Grid>$grid</Grid> <Calendar>NullCalendar</Calendar> <DayCounter>T360</DayCounter>
      <Sequence>SobolBrownianBridge</Sequence> <Seed>1</Seed> <Samples>$paths</Samples>
    </Parameters>
    <CrossAssetModel>
      <DomesticCcy>EUR</DomesticCcy> <Currencies><Currency>EUR</Currency></Currencies>
      <Discretization>Exact</Discretization> <BootstrapTolerance>0.0001</BootstrapTolerance>
      <InterestRateModels>
        <LGM ccy="EUR">
          <CalibrationType>None</CalibrationType>
          <Volatility>
            <Calibrate>N</Calibrate> <VolatilityType>HullWhite</VolatilityType>
            <ParamType>Constant</ParamType> <TimeGrid/> <InitialValue>0.01</InitialValue>
          </Volatility>
          <Reversion>
            <Calibrate>N</Calibrate> <ReversionType>HullWhite</ReversionType>
            <ParamType>Constant</ParamType> <TimeGrid/> <InitialValue>0.03</InitialValue>
          </Reversion>
          <ParameterTransformation><ShiftHorizon>0</ShiftHorizon><Scaling>1</Scaling></ParameterTransformation>
        </LGM>
      </InterestRateModels>
      <InstantaneousCorrelations/>
    </CrossAssetModel>
    <Market>
      <BaseCurrency>EUR</BaseCurrency> <Currencies><Currency>EUR</Currency></Currencies>
      <YieldCurves>
        <Configuration>
          <Tenors>3M,6M,1Y,2Y,3Y,4Y,5Y,7Y,10Y</Tenors>
          <Interpolation>LogLinear</Interpolation> <Extrapolation>FlatFwd</Extrapolation>
        </Configuration>
      </YieldCurves>
      <Indices><Index>EUR-FLAT-1Y</Index></Indices>
    </Market>
  </Simulation>
</Inputs>
